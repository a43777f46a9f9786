#!/bin/sh
# Uses the interpreter with nothing but curl, on a running cluster:
#
#   flame app deploy examples/interpreter/app
#   sh examples/interpreter/drive.sh
#
# `flame status` shows the address, if it is not the one below.
set -eu
endpoint=${FLAME_HTTP_ENDPOINT:-http://127.0.0.1:8080}
case $endpoint in
  http://127.0.0.1:*) key=${FLAME_API_KEY:-$(cat "${FLAME_HOME:-$HOME/.flame}/api-key")} ;;
  *) key=${FLAME_API_KEY:?set it to the key of $endpoint} ;;
esac

api() {
  route=$1
  shift
  curl --silent --show-error --fail-with-body --header "Authorization: Bearer $key" "$@" "$endpoint$route"
}

# Runs code in a session, and prints the finished task.
run() {
  api /apps/run --data '{"app": "interpreter", "wait": true, "session": "'"$1"'", "input": {"code": "'"$2"'"}}'
  echo
}

first=$(run new "prices = [3, 4, 5]") || { echo "$first" >&2; exit 1; }
session=$(echo "$first" | sed 's/.*"session_id":"\([^"]*\)".*/\1/')
run "$session" "open('total.txt', 'w').write(str(sum(prices)))"
run "$session" "max(prices), open('total.txt').read()"
api "/sessions/$session" --request DELETE
