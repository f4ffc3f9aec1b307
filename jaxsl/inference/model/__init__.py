"""What the sensors should read, and the constants on which that depends."""
