"""Making a gossip message smaller: fewer entries, or fewer bits for each."""
