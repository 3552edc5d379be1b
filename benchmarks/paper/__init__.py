"""The paper's accuracy figure and timing tables, and its algorithm as published."""
