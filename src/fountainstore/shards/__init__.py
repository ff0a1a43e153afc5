"""The shard file format: choose and prove a layout, write a stream as shards, and read it back."""
