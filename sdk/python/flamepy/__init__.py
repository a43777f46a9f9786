"""The Python SDK of Flame, a distributed engine for AI workloads."""

from typing import TYPE_CHECKING

from flamepy._lazy import lazy_attributes

if TYPE_CHECKING:
    from flamepy import cache as cache
    from flamepy import core as core
    from flamepy import proto as proto
    from flamepy import runner as runner
    from flamepy import service as service
    from flamepy import tools as tools
    from flamepy import util as util
    from flamepy.core import (
        DEFAULT_FLAME_CACHE_ENDPOINT,
        DEFAULT_FLAME_CONF,
        DEFAULT_FLAME_ENDPOINT,
        FLAME_INSTANCE_ENDPOINT,
        Application,
        ApplicationAttributes,
        ApplicationContext,
        ApplicationID,
        ApplicationSchema,
        ApplicationState,
        CommonData,
        Connection,
        Event,
        FlameContext,
        FlameContextRunner,
        FlameError,
        FlameErrorCode,
        FlamePackage,
        FlameService,
        Message,
        ResourceRequirement,
        Session,
        SessionAttributes,
        SessionContext,
        SessionID,
        SessionState,
        Shim,
        Task,
        TaskContext,
        TaskID,
        TaskInformer,
        TaskInput,
        TaskOutput,
        TaskState,
        TaskWatcher,
        close_session,
        connect,
        create_session,
        get_application,
        get_session,
        list_applications,
        list_executors,
        list_nodes,
        list_sessions,
        open_session,
        register_application,
        run,
        unregister_application,
    )
    from flamepy.core.cache import ObjectRef, get_object, put_object, update_object
    from flamepy.runner.executor import Executor

__version__ = "0.6.0"

__all__ = [
    "DEFAULT_FLAME_CACHE_ENDPOINT",
    "DEFAULT_FLAME_CONF",
    "DEFAULT_FLAME_ENDPOINT",
    "FLAME_INSTANCE_ENDPOINT",
    "Application",
    "ApplicationAttributes",
    "ApplicationContext",
    "ApplicationID",
    "ApplicationSchema",
    "ApplicationState",
    "CommonData",
    "Connection",
    "Event",
    "Executor",
    "FlameContext",
    "FlameContextRunner",
    "FlameError",
    "FlameErrorCode",
    "FlamePackage",
    "FlameService",
    "Message",
    "ObjectRef",
    "ResourceRequirement",
    "Session",
    "SessionAttributes",
    "SessionContext",
    "SessionID",
    "SessionState",
    "Shim",
    "Task",
    "TaskContext",
    "TaskID",
    "TaskInformer",
    "TaskInput",
    "TaskOutput",
    "TaskState",
    "TaskWatcher",
    "close_session",
    "connect",
    "create_session",
    "get_application",
    "get_object",
    "get_session",
    "list_applications",
    "list_executors",
    "list_nodes",
    "list_sessions",
    "open_session",
    "put_object",
    "register_application",
    "run",
    "unregister_application",
    "update_object",
]

if not TYPE_CHECKING:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        ["cache", "core", "lease", "proto", "runner", "service", "tools", "util"],
        {"flamepy.core": set(__all__) - {"Executor"}, "flamepy.runner.executor": ["Executor"]},
    )
