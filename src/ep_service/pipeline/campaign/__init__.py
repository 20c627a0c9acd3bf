"""A campaign: one ordinary search for each beam and tier of an archive, with a ledger and a catalogue."""
