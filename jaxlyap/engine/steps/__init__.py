"""What happens within an interval: steps that follow the error and land on switches, and the QR."""
