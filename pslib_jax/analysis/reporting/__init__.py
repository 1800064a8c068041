"""Tables, printing, plots and exports."""
