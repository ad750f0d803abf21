"""Building a family: training where the bound is worst, until every member meets the tolerance."""
