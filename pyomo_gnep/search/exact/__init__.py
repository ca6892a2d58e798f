"""Sources that search everywhere, and so can end with a proof."""
