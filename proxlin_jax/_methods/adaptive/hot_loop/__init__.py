"""The loop in which a small smooth fit takes most of its steps.

Its state does not grow with the data, since it keeps only the `normal_equations`. `passes` holds
the loop's pass and the examination of the point where it pauses, and `rounds` joins the two.
"""
