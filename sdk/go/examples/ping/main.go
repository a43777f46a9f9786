// Ping measures the task rate from Go, as `flmping -p` does from Rust.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"flame"
)

func main() {
	log.SetFlags(0)
	count := flag.Int("t", 1_000_000, "how many tasks to run")
	flag.Parse()
	if err := measure(*count); err != nil {
		log.Fatal("error: ", err)
	}
}

func measure(count int) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	client, err := flame.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	session, err := client.CreateSession(ctx, flame.SessionSpec{Application: "flmping"})
	if err != nil {
		return err
	}
	defer session.Close(context.WithoutCancel(ctx))

	emptyInputs := func(yield func([]byte) bool) {
		for range count {
			if !yield(nil) {
				return
			}
		}
	}
	began := time.Now()
	succeeded := 0
	for _, err := range session.Map(ctx, emptyInputs) {
		if err != nil {
			return err
		}
		succeeded++
	}
	seconds := time.Since(began).Seconds()
	fmt.Printf("Duration:   %.2fs\nSucceeded:  %d/%d\nThroughput: %.2f tasks/sec\n",
		seconds, succeeded, count, float64(succeeded)/seconds)
	return nil
}
