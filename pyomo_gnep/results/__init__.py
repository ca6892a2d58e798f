"""What a user gets back. Everything is in the user's names, units and order."""

from .equilibria import (
    Certificate,
    Equilibria,
    GameResult,
    MarketResult,
    MarketResults,
    Origin,
    Path,
    PlayerResult,
    Players,
    Status,
    Step,
    StopReason,
)
from .studies import BestResult, MixedPlayer, MixedPlayers, MixedResult

__all__ = [
    "BestResult",
    "Certificate",
    "Equilibria",
    "GameResult",
    "MarketResult",
    "MarketResults",
    "MixedPlayer",
    "MixedPlayers",
    "MixedResult",
    "Origin",
    "Path",
    "PlayerResult",
    "Players",
    "Status",
    "Step",
    "StopReason",
]
