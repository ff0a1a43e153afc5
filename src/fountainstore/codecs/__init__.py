"""The Codec protocol, the registry, and the codecs that come with the core."""
