# source flmenv.sh [--python-version 3.12] sets up bash for this installation of Flame.

_flame_prepend() {
    case ":${!1-}:" in
        *":$2:"*) ;;
        *) export "$1=$2${!1:+:${!1}}" ;;
    esac
}

_flame_environment() {
    local home=@PREFIX@ version="" site directory
    if [ "${1-}" = --python-version ]; then
        version=${2-}
        if [ ! -d "$home/lib/python$version/site-packages" ]; then
            echo "flmenv.sh: flamepy is not installed for Python <$version>" >&2
            return 1
        fi
    else
        version=$(printf '%s\n' "$home"/lib/python3.*/site-packages | sed -n 's|.*/python\(3\.[0-9][0-9]*\)/site-packages$|\1|p' | sort -V | tail -n 1)
    fi
    export FLAME_HOME=$home UV_LINK_MODE=copy
    # Anyone else would be refused there or, as root, leave files that the worker cannot change.
    if [ -O "$home/data" ]; then
        export UV_CACHE_DIR=$home/data/cache/uv PIP_CACHE_DIR=$home/data/cache/pip
    fi
    _flame_prepend PATH "$home/bin"
    if [ -n "$version" ]; then
        site=$home/lib/python$version/site-packages
        export FLAME_PYTHON_VERSION=$version
        _flame_prepend PYTHONPATH "$site"
        while IFS= read -r directory; do
            _flame_prepend LD_LIBRARY_PATH "$directory"
        done < <(find "$site" -name 'lib*.so*' -printf '%h\n' | sort -u)
    fi
    # With no endpoint, a client would start a cluster of its own beside this one.
    if [ -z "${FLAME_ENDPOINT-}" ] && [ ! -e "$home/flame.yaml" ] && [ ! -e "${HOME-}/.flame/flame.yaml" ]; then
        export FLAME_ENDPOINT="@ENDPOINT@"
    fi
    if [ -z "${FLAME_API_KEY-}" ] && [ -r "$home/api-key" ]; then
        FLAME_API_KEY=$(cat "$home/api-key")
        export FLAME_API_KEY
    fi
    if [ -z "${FLAME_CA_FILE-}" ] && [ -r "$home/certs/ca.crt" ]; then
        export FLAME_CA_FILE=$home/certs/ca.crt
    fi
    case $- in *i*) echo "Flame is in $home${version:+, with Python $version}." ;; esac
}

if _flame_environment "$@"; then
    unset -f _flame_prepend _flame_environment
else
    unset -f _flame_prepend _flame_environment
    false
fi
