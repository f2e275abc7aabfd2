"""The Riccati sweep, iSLS around it, and the dense reference. Arrays in, arrays out."""
