"""The finite subproblems that an agent solves, straight on Clarabel and HiGHS."""
