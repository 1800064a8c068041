"""Tables in, tables out: fitting, the result and what is done with it. Private."""
