"""Problems over time: their span, the events in their data, and what their bound assumes."""
