"""Step 2: terms as stages over arrays with named axes, and the rewrites that make those cheaper."""
