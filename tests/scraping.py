"""Read metrics with Prometheus's own parser."""

from prometheus_client.parser import text_string_to_metric_families


def parse(text):
    """Return each sample's value, by its short name and the values of its labels."""
    families = list(text_string_to_metric_families(text))
    assert all(family.documentation and family.type in ("gauge", "counter") for family in families)
    samples = [sample for family in families for sample in family.samples]
    values = {
        (sample.name.removeprefix("fountainstore_"), *sample.labels.values()): sample.value
        for sample in samples
    }
    assert len(values) == len(samples)
    return values
