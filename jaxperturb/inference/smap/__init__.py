"""The S-map: a regression at every state, weighted towards nearby states (Sugihara 1994)."""
