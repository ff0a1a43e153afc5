"""Put, get, list and delete objects, on top of the index and the packs."""
