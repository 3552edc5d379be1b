"""What a plan keeps on its device, and the order of its calls there."""
