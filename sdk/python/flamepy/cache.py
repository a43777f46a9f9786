"""The object cache's everyday calls. `flamepy.core.cache` has the rest."""

from flamepy.core.cache import ObjectRef, delete_objects, get_object, patch_object, put_object, update_object

__all__ = ["ObjectRef", "delete_objects", "get_object", "patch_object", "put_object", "update_object"]
