"""The store: put, get, listing, scrub, repair, gc and membership, over any targets."""
