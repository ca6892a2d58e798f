"""The routes. Each is one method of finding a best response, and most also bound how far the player's cost can fall."""
