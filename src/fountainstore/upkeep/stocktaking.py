"""Take stock in the way that a store's format, and the password or its lack, allow."""

from fountainstore.blobs.names import encode_key
from fountainstore.fleet.fleet import Fleet
from fountainstore.upkeep.locked_stock import LockedStock
from fountainstore.upkeep.packed_stock import PackedStock
from fountainstore.upkeep.reports import OnObject, ignore_key
from fountainstore.upkeep.stock import Stock


def stock_of(fleet: Fleet, prefix: str = "", progress: OnObject = ignore_key) -> Stock:
    encode_key(prefix, "prefix", shortest=0)
    survey = fleet.survey()
    kind = PackedStock if survey.settings.is_indexed else Stock
    return (LockedStock if survey.keyring.is_locked else kind)(fleet, survey, prefix, progress)
