"""A task's error is caught by its own type, with its attributes, and the process goes on."""

import json
import subprocess

from backends import pool


def fail(how):
    match how:
        case "key":
            return {}["answer"]
        case "file":
            return open("absent.csv")
        case "json":
            return json.loads("[1,")
        case "text":
            return b"a\xff".decode()
        case "command":
            return subprocess.run("echo out; exit 4", shell=True, check=True, capture_output=True)
        case "import":
            return __import__("absent_module")
        case "memory":
            raise MemoryError("the batch")
        case "timeout":
            raise TimeoutError("the simulator")
    return how


with pool(1) as workers:
    for how in ("key", "file", "json", "text", "command", "import", "memory", "timeout", "no error"):
        try:
            print(workers.submit(fail, how).result())
        except KeyError as error:
            print("key", error.args)
        except FileNotFoundError as error:
            print("file", error.errno, error.strerror, error.filename)
        except json.JSONDecodeError as error:
            print("json", error.msg, error.pos)
        except UnicodeDecodeError as error:
            print("text", error.start, error.object)
        except subprocess.CalledProcessError as error:
            print("command", error.returncode, error.stdout)
        except ModuleNotFoundError as error:
            print("import", error.name)
        except MemoryError as error:
            print("memory", error.args)
        except TimeoutError as error:
            print("timeout", error.args)
