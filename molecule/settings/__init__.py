"""Django's settings. What an operator can change is an environment variable; docs/configuration.md lists them."""

import os
import re
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dj_database_url
import django_stubs_ext
from django.core.exceptions import ImproperlyConfigured

from molecule.settings import environment as env
from workspaces.infrastructure import storage

django_stubs_ext.monkeypatch()

# Keys and addresses

SECRET_KEY = env.required("MOLECULE_SECRET_KEY")
SECRET_KEY_FALLBACKS = env.names("MOLECULE_OLD_SECRET_KEYS")
ADMIN_TOKEN = env.required("ADMIN_TOKEN")
DATABASE_URL = env.address("DATABASE_URL", "postgresql", "postgres")
REDIS_URL = env.redis_url("REDIS_URL")
PLATFORM_URL = os.environ.get("PLATFORM_URL", "").rstrip("/")
DATA_DIR = Path(os.environ.get("MOLECULE_DATA_DIR", ".molecule")).absolute()
ALLOWED_HOSTS = env.names("MOLECULE_ALLOWED_HOSTS", "localhost,127.0.0.1,[::1]")
ALLOWED_NETWORKS = env.names("MOLECULE_ALLOWED_NETWORKS")

# We serve no TLS ourselves, so an https address means that a proxy does. API routes, /health among them, pass through
# no middleware, and so still answer on plain HTTP.
if (_public := urlsplit(PLATFORM_URL)).scheme == "https":
    ALLOWED_HOSTS.append(re.sub(r":\d+$", "", _public.netloc))
    CSRF_TRUSTED_ORIGINS = [f"https://{_public.netloc}"]
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    SECURE_SSL_HOST = _public.netloc
    SECURE_SSL_REDIRECT = SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = True
    SECURE_HSTS_SECONDS = 365 * 24 * 3600
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True

# Limits

MAX_REQUEST_BYTES = env.count("MOLECULE_MAX_REQUEST_BYTES", 1024**2)
MAX_FILE_BYTES = env.count("MOLECULE_MAX_FILE_BYTES", 50 * 1024**2)
MAX_VERSION_BYTES = env.count("MOLECULE_MAX_VERSION_BYTES", 200 * 1024**2)
MAX_JSON_DEPTH = env.count("MOLECULE_MAX_JSON_DEPTH", 64)
MAX_TREE_DEPTH = env.count("MOLECULE_MAX_TREE_DEPTH", 32)
MAX_DELEGATION_DEPTH = env.count("MOLECULE_MAX_DELEGATION_DEPTH", 8)
MAX_TREE_DELEGATIONS = env.count("MOLECULE_MAX_TREE_DELEGATIONS", 1000)
MAX_QUEUED = env.count("MOLECULE_MAX_QUEUED", 10_000)
MIN_FREE_DISK_MB = env.number("MOLECULE_MIN_FREE_DISK_MB", 1024, zero=True)

# Turns and their recovery

LEASE_S = env.number("MOLECULE_LEASE_S", 6)
STALL_S = env.number("MOLECULE_STALL_S", 30)
MAX_FRUITLESS_TURNS = env.count("MOLECULE_MAX_FRUITLESS_TURNS", 3)
DELEGATION_SWEEPER_INTERVAL_S = env.number("DELEGATION_SWEEPER_INTERVAL_S", 300)
DELEGATION_STUCK_THRESHOLD_S = env.number("DELEGATION_STUCK_THRESHOLD_S", 600)
APPROVAL_EXPIRY_S = env.number("MOLECULE_APPROVAL_EXPIRY_S", 24 * 3600)
WARM_RUNTIMES = env.names("MOLECULE_WARM_RUNTIMES", "echo,builtin")
RUNNER_IDLE_S = env.number("MOLECULE_RUNNER_IDLE_S", 300)
MAX_IDLE_RUNNERS = env.count("MOLECULE_MAX_IDLE_RUNNERS", 32)
SHARE_RUNNERS_ABOVE = env.count("MOLECULE_SHARE_RUNNERS_ABOVE", 32)
RUNNER_MAX_TURNS = env.count("MOLECULE_RUNNER_MAX_TURNS", 1000)
RUNNER_MAX_GROWTH_MB = env.count("MOLECULE_RUNNER_MAX_GROWTH_MB", 512)
LONG_OUTAGE_S = env.number("MOLECULE_LONG_OUTAGE_S", 30)
MENDED_CHECK_S = env.number("MOLECULE_MENDED_CHECK_S", 30)

# Schedules and retention

TICK_OVERDUE_S = env.number("MOLECULE_TICK_OVERDUE_S", 4)
MAX_CATCH_UP = env.count("MOLECULE_MAX_CATCH_UP", 24)
_KEPT = {"events": 30, "activity": 7, "fires": 30, "delegations": 90, "webhooks": 7, "workers": 1}
KEEP_DAYS = {kind: env.number(f"MOLECULE_KEEP_{kind.upper()}_DAYS", days, zero=True) for kind, days in _KEPT.items()}

# External workspaces

OPEN_REGISTRATION_S = env.number("MOLECULE_OPEN_REGISTRATION_S", 900, zero=True)
OFFLINE_AFTER_S = env.number("MOLECULE_OFFLINE_AFTER_S", 90)
PUSH_TIMEOUT_S = env.number("MOLECULE_PUSH_TIMEOUT_S", 1800)
CHECKPOINT_TIMEOUT_S = env.number("MOLECULE_CHECKPOINT_TIMEOUT_S", 30)
MCP_WAIT_S = env.number("MOLECULE_MCP_WAIT_S", 50)
A2A_BLOCK_S = env.number("MOLECULE_A2A_BLOCK_S", 300)

# Memory

EMBEDDING_MODEL = env.text("MOLECULE_EMBEDDING_MODEL")
EMBEDDING_URL = env.url("MOLECULE_EMBEDDING_URL", "https://api.openai.com/v1")
EMBEDDING_API_KEY = env.text("MOLECULE_EMBEDDING_API_KEY")
EMBEDDING_TIMEOUT_S = env.number("MOLECULE_EMBEDDING_TIMEOUT_S", 3)
EMBEDDING_MIN_SIMILARITY = env.number("MOLECULE_EMBEDDING_MIN_SIMILARITY", 0.2, zero=True)
MEMORY_PLUGIN_URL = env.url("MEMORY_PLUGIN_URL")

# Webhooks

WEBHOOK_SECRET = env.text("MOLECULE_WEBHOOK_SECRET")
ALERT_WEBHOOK_URL = env.text("MOLECULE_ALERT_WEBHOOK_URL")
if WEBHOOK_SECRET and not re.fullmatch(r"whsec_[A-Za-z0-9+/]{32,88}={0,2}", WEBHOOK_SECRET):
    raise ImproperlyConfigured("MOLECULE_WEBHOOK_SECRET must be whsec_ followed by 24 to 64 bytes in base64.")

# Monitoring

METRICS_TOKEN = env.text("MOLECULE_METRICS_TOKEN")
JSON_LOGS = os.environ.get("MOLECULE_LOG_FORMAT", "").lower() == "json"
TRACING = any(
    map(os.environ.get, ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "LANGFUSE_HOST"])
)
TRACE_CONTENT = os.environ.get("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "").lower() == "true"

# Django

DEBUG = False
USE_TZ = True
TIME_ZONE = "UTC"
APPEND_SLASH = False
ROOT_URLCONF = "molecule.urls"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "molecule",
    "molecule.console",
    "unfold.apps.BasicAppConfig",
    "django.contrib.admin.apps.SimpleAdminConfig",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "axes",
    "django_celery_beat",
    "rest_framework",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "workspaces",
    "delegations",
    "scheduler",
]

MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "axes.middleware.AxesMiddleware",
]

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

DB_TIMEOUT_S = env.number("MOLECULE_DB_TIMEOUT_S", 5)
DB_STATEMENT_TIMEOUT_S = env.number("MOLECULE_DB_STATEMENT_TIMEOUT_S", 120)
DATABASES: dict[str, Any] = {
    "default": dj_database_url.parse(DATABASE_URL) | {"ENGINE": "workspaces.infrastructure.database"}
}
DATABASES["default"]["OPTIONS"] = {
    "connect_timeout": 5,
    "keepalives_idle": 15,  # or a firewall may forget a connection that is idle
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
    "prepare_threshold": 0,  # only for workspaces.infrastructure.sql; the ORM binds on the client and prepares nothing
    # A process that freezes inside a transaction must not hold its row locks for ever.
    "options": "-c idle_in_transaction_session_timeout=15s -c jit=off",
    "pool": {"min_size": 1, "max_size": env.count("MOLECULE_DB_POOL", 8), "timeout": 10, "reconnect_timeout": 3},
    **DATABASES["default"].get("OPTIONS", {}),
}

STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True  # an installed wheel serves its files with no collectstatic step

# Storage, for attachments, workdirs and versions

MEDIA_ROOT = DATA_DIR / "files"
STORAGE_TIMEOUT_S = env.number("MOLECULE_STORAGE_TIMEOUT_S", storage.TIMEOUT_S)
STORAGE_PATIENCE_S = env.number("MOLECULE_STORAGE_PATIENCE_S", 120)
STORAGES: dict[str, Any] = {
    "default": {"BACKEND": "workspaces.infrastructure.storage.folder.FolderStorage"},
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
if _bucket := env.bucket("MOLECULE_STORAGE_URL"):
    STORAGES["default"] = {
        "BACKEND": "workspaces.infrastructure.storage.s3.S3Storage",
        "OPTIONS": {"bucket": _bucket, "timeout": STORAGE_TIMEOUT_S},
    }

# The console. Failed logins are counted in the database, so that every web process sees them.

AUTHENTICATION_BACKENDS = ["axes.backends.AxesStandaloneBackend", "django.contrib.auth.backends.ModelBackend"]
AXES_FAILURE_LIMIT = env.count("MOLECULE_LOGIN_ATTEMPTS", 5)
AXES_COOLOFF_TIME = timedelta(seconds=env.number("MOLECULE_LOGIN_LOCKOUT_S", 300))
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_LOCKOUT_TEMPLATE = "console/locked_out.html"
AXES_RESET_ON_SUCCESS = True
AXES_RESET_COOL_OFF_ON_FAILURE_DURING_LOCKOUT = False
AXES_DISABLE_ACCESS_LOG = True
AXES_VERBOSE = False
LOGIN_REDIRECT_URL = "admin:index"

UNFOLD = {
    "SITE_TITLE": "Molecule",
    "SITE_HEADER": "Molecule",
    "SITE_ICON": f"{STATIC_URL}console/icon.svg",
    "SITE_FAVICONS": [{"rel": "icon", "href": f"{STATIC_URL}console/icon.svg"}],
    "SITE_URL": None,
    "STYLES": [f"{STATIC_URL}console/console.css"],
    "SCRIPTS": [f"{STATIC_URL}console/console.js"],
    "SIDEBAR": {"navigation": "molecule.console.admin.base.navigation.sidebar"},
    "COLORS": {"primary": {"400": "#818cf8", "500": "#6366f1", "600": "#4f46e5", "700": "#4338ca"}},
}

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["workspaces.api.access.BearerAuthentication"],
    "DEFAULT_PERMISSION_CLASSES": ["workspaces.api.access.AdminOnly"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_SCHEMA_CLASS": "workspaces.api.base.schema.AutoSchema",
    "EXCEPTION_HANDLER": "workspaces.api.base.failures.error_response",
    "UNAUTHENTICATED_USER": None,
}

SPECTACULAR_SETTINGS = {
    "TITLE": "Molecule",
    "VERSION": "1",
    "COMPONENT_SPLIT_REQUEST": True,
    "SERVE_INCLUDE_SCHEMA": False,
    "POSTPROCESSING_HOOKS": [],  # choices stay inline, since many fields are called `status`
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
    "SWAGGER_UI_SETTINGS": {"deepLinking": True, "validatorUrl": None},
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {
        "text": {
            "class": "molecule.monitoring.logs.TextFormatter",
            "format": "%(asctime)s %(levelname)s %(name)s %(message)s",
        },
        "json": {"class": "molecule.monitoring.logs.JsonFormatter"},
    },
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json" if JSON_LOGS else "text"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        name: {"level": os.environ.get("MOLECULE_LOG_LEVEL", "INFO").upper()}
        for name in ("molecule", "scheduler", "delegations", "workspaces", "molecule_runtime")
    },
}

# Celery. A message only wakes a worker, so nothing here needs results, late acks or redelivery.

CELERY_BROKER_URL, CELERY_BROKER_USE_SSL = env.for_kombu(REDIS_URL)
CELERY_BROKER_TRANSPORT_OPTIONS = {
    "ack_emulation": False,
    "priority_steps": [0],
    "health_check_interval": 3,  # also how long overdue the consumer's answer may be, before it connects anew
    "socket_timeout": 5,
    "socket_connect_timeout": 2,
    "socket_keepalive": not REDIS_URL.startswith("unix:"),
}
CELERY_BROKER_CONNECTION_MAX_RETRIES = None
CELERY_BROKER_CONNECTION_RETRY_ON_STARTUP = True
CELERY_BROKER_CHANNEL_ERROR_RETRY = True
CELERY_TASK_DEFAULT_QUEUE = "control"  # periodic work; turns go to `turns.<runtime>`
CELERY_TASK_IGNORE_RESULT = True
CELERY_TASK_PUBLISH_RETRY_POLICY = {"max_retries": 1, "interval_start": 0}
CELERY_WORKER_POOL = "threads"
CELERY_WORKER_CONCURRENCY = 100
CELERY_WORKER_DISABLE_PREFETCH = True
CELERY_WORKER_ENABLE_REMOTE_CONTROL = False
CELERY_WORKER_HIJACK_ROOT_LOGGER = False
CELERY_WORKER_REDIRECT_STDOUTS = False
CELERY_WORKER_CANCEL_LONG_RUNNING_TASKS_ON_CONNECTION_LOSS = False
CELERY_BEAT_SCHEDULER = "molecule.celery.beat:DatabaseScheduler"

# A task's name, and the seconds between its runs.
PERIODIC_TASKS: dict[str, float] = {
    "workspaces.reload_edits": 1,
    "workspaces.analyze_grown_tables": 1,
    "delegations.recover": 1,
    "delegations.follow": 1,
    "delegations.send_webhooks": 1,
    "scheduler.tick": 1,
    "molecule.advance_deploys": 1,
    "molecule.export_traces": 5,
    "workspaces.tend_memory": 5,
    "workspaces.check_storage": 10,
    "scheduler.prune": 15,
    "delegations.sweep": DELEGATION_SWEEPER_INTERVAL_S,
    "molecule.note_uptime": max(1, min(5, DELEGATION_STUCK_THRESHOLD_S / 10)),
    "delegations.expire_approvals": min(5, APPROVAL_EXPIRY_S),
    "workspaces.mark_offline": min(5, OFFLINE_AFTER_S),
}
CELERY_BEAT_SCHEDULE = {
    task: {"task": task, "schedule": timedelta(seconds=every), "options": {"expire_seconds": int(every) + 30}}
    for task, every in PERIODIC_TASKS.items()
}
