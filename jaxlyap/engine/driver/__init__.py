"""Takes an ensemble through the loop: in short calls on values, or as one program under a transform."""
