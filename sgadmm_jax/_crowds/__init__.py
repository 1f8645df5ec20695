"""Games of many similar players, as games of two stages whose scenarios are the members."""
