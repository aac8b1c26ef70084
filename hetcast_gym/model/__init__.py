"""The network, its state, its dynamics and its actions. How requests arrive is in `traffic`."""
