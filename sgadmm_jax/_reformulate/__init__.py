"""Kinks, CVaR, trees and aggregative games, each rewritten as a smooth game of two stages."""
