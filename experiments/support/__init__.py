"""What the experiments share: data, rival samplers and bookkeeping."""
