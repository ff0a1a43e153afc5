"""Find out what a store holds and what is damaged: inventories and scrub."""
