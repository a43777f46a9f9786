// Probe is the client and the service that tests/go drives, on clusters that it sets up in many ways.
//
//	probe serve         square a JSON integer, or for a negative one report what a task can reach
//	probe run APP N     print the squares of 0 up to N
//	probe reach APP     print that report, from a sandbox
//	probe objects       put a value and get it back
//	probe lines APP     run a task for each line of stdin, without waiting for those before
//	probe flood APP N   check N squares, saying so at each tenth
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"strconv"

	"flame"
	"flame/service"
)

func main() {
	if err := run(context.Background(), append(os.Args[1:], "", "")); err != nil {
		fmt.Fprintln(os.Stderr, describe(err))
		os.Exit(1)
	}
}

func describe(err error) string {
	var code flame.Code
	errors.As(err, &code)
	return fmt.Sprintf("%s: %v", code, err)
}

func run(ctx context.Context, arguments []string) error {
	command := arguments[0]
	spec := flame.SessionSpec{Application: arguments[1]}
	count, _ := strconv.Atoi(arguments[2])
	if command == "serve" {
		return service.Serve(func(ctx context.Context, n int) (any, error) {
			if n < 0 {
				return reach(ctx, spec.Application)
			}
			return n * n, nil
		})
	}
	client, err := flame.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	if command == "objects" {
		return printed(putAndGet(ctx, client, "probe"))
	}
	if command == "reach" {
		spec.Isolation = flame.IsolationSandbox
	}
	session, err := client.CreateSession(ctx, spec)
	if err != nil {
		return err
	}
	defer session.Close(ctx)
	switch command {
	case "reach":
		return printed(flame.Run[string](ctx, session, -1))
	case "lines":
		return runLines(ctx, session)
	}
	n := 0
	for square, err := range flame.Map[int](ctx, session, upTo(count)) {
		if err != nil {
			return err
		} else if command == "run" {
			fmt.Println(square)
		} else if square != n*n {
			return fmt.Errorf("the square of %d is not %d", n, square)
		} else if (n+1)%(count/10) == 0 {
			fmt.Println(n + 1)
		}
		n++
	}
	return nil
}

func printed(text string, err error) error {
	fmt.Println(text)
	return err
}

func upTo(end int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for n := range end {
			if !yield(n) {
				return
			}
		}
	}
}

func putAndGet(ctx context.Context, client *flame.Client, application string) (string, error) {
	object, err := client.Objects().Put(ctx, application+"/probe", []byte("stored"))
	if err != nil {
		return "", err
	}
	value, err := client.Objects().Get(ctx, object)
	return string(value), err
}

func reach(ctx context.Context, application string) (string, error) {
	client, err := flame.Connect(ctx)
	if err != nil {
		return "", err
	}
	defer client.Close()
	value, err := putAndGet(ctx, client, application)
	if err != nil {
		return "", err
	}
	session, err := client.CreateSession(ctx, flame.SessionSpec{Application: application})
	if err != nil {
		return "", err
	}
	defer session.Close(ctx)
	square, err := flame.Run[int](ctx, session, 7)
	return fmt.Sprint(value, " ", square, " relayed=", os.Getenv("FLAME_RELAY") != ""), err
}

func runLines(ctx context.Context, session *flame.Session) error {
	tasks := make(chan *flame.Task, 100)
	printedAll := make(chan struct{})
	go func() {
		defer close(printedAll)
		for task := range tasks {
			if output, err := task.Wait(ctx); err != nil {
				fmt.Println(describe(err))
			} else {
				fmt.Println(string(output))
			}
		}
	}()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		task, err := session.Submit(ctx, lines.Bytes())
		if err != nil {
			return err
		}
		tasks <- task
	}
	close(tasks)
	<-printedAll
	return nil
}
