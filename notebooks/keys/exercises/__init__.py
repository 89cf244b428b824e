"""The answers that `epi.check` holds students to, by unit. No notebook cell shows them."""
