package service

import (
	"sync/atomic"

	"flame/internal/instance"
	"flame/internal/packed"
	v1 "flame/internal/pb/v1"
)

var connected atomic.Pointer[instance.Channel]

// Publish says that this instance holds the keys, so that tasks submitted with them prefer it.
// Outside an instance it only checks them, so a service's functions can be tested alone.
func Publish(keys ...string) error {
	checked, err := packed.AffinityKeys(keys)
	if len(checked) > 0 {
		advertise(&v1.ExecutorAttributes{Publish: checked})
	}
	return err
}

// Retract undoes [Publish].
func Retract(keys ...string) error {
	checked, err := packed.AffinityKeys(keys)
	if len(checked) > 0 {
		advertise(&v1.ExecutorAttributes{Retract: checked})
	}
	return err
}

func advertise(change *v1.ExecutorAttributes) {
	if channel := connected.Load(); channel != nil {
		channel.Advertise(change)
	}
}
