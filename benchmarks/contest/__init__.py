"""Us beside DBOS, bare Celery and LangGraph: the same work, on the same servers, timed by the same code."""
