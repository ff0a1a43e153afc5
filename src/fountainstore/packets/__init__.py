"""A fountain: any data as an endless stream of packets. docs/format-packets.md specifies them."""
