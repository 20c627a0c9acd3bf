"""The plan as Kumar & Zackay (2026) make it: boxcars, their tilings and their threshold schemes."""
