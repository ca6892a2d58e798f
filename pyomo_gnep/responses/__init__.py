"""Finds a player's best response to its rivals, and bounds how much the player can gain by deviating to it.

problem.py states the question and the answer. players/ holds a player's cost and constraints. routes/ has one file for
each method of finding a best response, and oracle.py tries those in order. local/ and proofs/ hold what routes share.
"""
