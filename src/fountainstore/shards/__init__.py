"""The shard file format, layouts and their proof, and stream -> shards -> stream."""
