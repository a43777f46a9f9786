;; The smallest service: it returns its input. Results are laid out as the canonical ABI asks.
(component
  (core module $module
    (memory (export "memory") 1)
    ;; Every argument is put at 64. None is read but the input, which comes alone.
    (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 64))
    ;; The zeros at 0 read as "ok".
    (func (export "enter") (param i32 i32 i32 i32 i32) (result i32) (i32.const 0))
    (func (export "invoke") (param $is_some i32) (param $data i32) (param $length i32) (result i32)
      (i32.store (i32.const 20) (local.get $is_some))
      (i32.store (i32.const 24) (local.get $data))
      (i32.store (i32.const 28) (local.get $length))
      (i32.const 16))
    (func (export "leave")))
  (core instance $core (instantiate $module))
  (alias core export $core "memory" (core memory $memory))
  (alias core export $core "realloc" (core func $realloc))
  (func (export "enter")
    (param "session" string) (param "common-data" (option (list u8))) (result (result (error string)))
    (canon lift (core func $core "enter") (memory $memory) (realloc $realloc)))
  (func (export "invoke")
    (param "input" (option (list u8))) (result (result (option (list u8)) (error string)))
    (canon lift (core func $core "invoke") (memory $memory) (realloc $realloc)))
  (func (export "leave") (canon lift (core func $core "leave"))))
