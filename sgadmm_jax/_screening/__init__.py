"""The small game that stands in for the whole one: few scenarios, few rows, sampled costs."""
