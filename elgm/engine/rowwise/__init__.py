"""One formula for every row of a long table, run a tile of rows at a time, with nothing stored for each row."""
