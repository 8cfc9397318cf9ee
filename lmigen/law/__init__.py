"""The update law: how it is stated, and the record that it is lowered to."""
