"""Us beside DBOS, bare Celery and LangGraph's Postgres saver: the same work, on the same servers, timed by the same code."""
