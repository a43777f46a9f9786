// Wordcount prints the ten commonest words of some text files.
//
// One program plays both parts: run by hand it is the client, and run by a worker it is the service.
// Each file goes to the object cache, and a task gets only its reference.
package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"unicode"

	"flame"
	"flame/service"
)

func main() {
	log.SetFlags(0)
	if !service.IsInstance() && len(os.Args) < 2 {
		log.Fatal("usage: wordcount FILE...")
	}
	if err := run(); err != nil {
		log.Fatal("error: ", err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	client, err := flame.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	if service.IsInstance() {
		return service.Serve(func(ctx context.Context, file flame.ObjectRef) (map[string]int, error) {
			text, err := client.Objects().Get(ctx, file)
			return countWords(string(text)), err
		})
	}

	totals, err := countFiles(ctx, client, os.Args[1:])
	words := slices.SortedFunc(maps.Keys(totals), func(a, b string) int {
		return cmp.Or(totals[b]-totals[a], strings.Compare(a, b))
	})
	for _, word := range words[:min(len(words), 10)] {
		fmt.Printf("%7d %s\n", totals[word], word)
	}
	return err
}

func countWords(text string) map[string]int {
	counts := map[string]int{}
	isSeparator := func(r rune) bool { return !unicode.IsLetter(r) }
	for word := range strings.FieldsFuncSeq(strings.ToLower(text), isSeparator) {
		counts[word]++
	}
	return counts
}

func countFiles(ctx context.Context, client *flame.Client, paths []string) (map[string]int, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	if err := client.PutApplication(ctx, "wordcount", flame.ApplicationSpec{Command: program}); err != nil {
		return nil, err
	}
	session, err := client.CreateSession(ctx, flame.SessionSpec{Application: "wordcount"})
	if err != nil {
		return nil, err
	}
	prefix := "wordcount/" + session.ID()
	defer client.Objects().Delete(context.WithoutCancel(ctx), prefix)
	defer session.Close(context.WithoutCancel(ctx))

	files := make([]flame.ObjectRef, len(paths))
	for at, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		files[at], err = client.Objects().Put(ctx, prefix, text)
		if err != nil {
			return nil, err
		}
	}
	totals := map[string]int{}
	for counts, err := range flame.Map[map[string]int](ctx, session, slices.Values(files)) {
		if err != nil {
			return nil, err
		}
		for word, count := range counts {
			totals[word] += count
		}
	}
	return totals, nil
}
