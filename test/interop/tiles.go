// Reads a tiled log with torchwood's client, which checks every entry against the checkpoint.
// The arguments are the log's URL and its verifier key.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"filippo.io/torchwood"
	"golang.org/x/mod/sumdb/note"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	fetcher := must(torchwood.NewTileFetcher(os.Args[1]))
	verifiers := note.VerifierList(must(note.NewVerifier(os.Args[2])))
	opened := must(note.Open(must(fetcher.ReadEndpoint(ctx, "checkpoint")), verifiers))
	tree := must(torchwood.ParseCheckpoint(opened.Text)).Tree
	client := must(torchwood.NewClient(fetcher))
	count := int64(0)
	// The client leaves a partial tile for a later call.
	for count < tree.N {
		for range client.Entries(ctx, tree, count) {
			count++
		}
		must(0, client.Err())
	}
	fmt.Printf("%d cosignatures, %d entries\n", len(opened.UnverifiedSigs), count)
}
