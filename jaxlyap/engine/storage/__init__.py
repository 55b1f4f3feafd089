"""What a run keeps on the disk: checkpoints and streamed records."""
