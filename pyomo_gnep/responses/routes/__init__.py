"""The routes: each is one method of finding a best response, and most also prove a bound on its gain."""
