"""Tell the user why a run failed, and warn of one that may mislead."""
