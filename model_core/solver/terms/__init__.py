"""From the columns that a user gave to those that a solver fits, with the adjusted terms as offsets."""
