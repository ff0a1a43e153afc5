"""Free what nobody needs: superseded versions, finished deletions, leftovers of crashes."""

from fountainstore.blobs.catalog import require_format_1
from fountainstore.blobs.keyed import needs_format_2
from fountainstore.shards.layout_cache import Layouts
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.keyed_gc import KeyedGc
from fountainstore.upkeep.pack_gc import PackGc
from fountainstore.upkeep.reports import GcReport, OnObject


def collect(
    broom: Broom, layouts: Layouts, forget: bool, trust_clock: bool, progress: OnObject
) -> GcReport:
    """Run the gc of the store's format."""
    survey = broom.fleet.survey()
    if survey.settings.is_indexed:
        return PackGc(broom, layouts, forget).run(trust_clock, progress)
    require_format_1(survey, "gc cannot run")
    if forget:
        raise needs_format_2("--forget")
    return KeyedGc(broom).run(progress)
