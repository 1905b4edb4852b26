// Package migrations embeds the database schema. A released migration is never edited.
package migrations

import "embed"

// Files holds the migrations, each named for its number.
//
//go:embed *.sql
var Files embed.FS
