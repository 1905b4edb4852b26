package store

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
)

// column gathers one field of many rows, as an argument for unnest.
func column[R, V any](rows []R, field func(R) V) []V {
	values := make([]V, len(rows))
	for i, row := range rows {
		values[i] = field(row)
	}
	return values
}

// nullable writes the zero time as NULL.
func nullable(t time.Time) pgtype.Timestamptz { return pgtype.Timestamptz{Time: t, Valid: !t.IsZero()} }

// utc scans a time in UTC, and NULL as the zero time.
type utc struct{ into *time.Time }

func (u utc) ScanTimestamptz(v pgtype.Timestamptz) error {
	*u.into = v.Time.UTC()
	return nil
}

// search builds a query from the filters that are set. Values are only ever parameters.
type search struct {
	conditions []string
	args       []any
}

// where adds condition, in which ? stands for value, if wanted.
func (q *search) where(wanted bool, condition string, value any) {
	if wanted {
		q.conditions = append(q.conditions, strings.ReplaceAll(condition, "?", q.param(value)))
	}
}

// param adds value to the arguments, and returns its placeholder.
func (q *search) param(value any) string {
	q.args = append(q.args, value)
	return fmt.Sprintf("$%d", len(q.args))
}

var likeEscapes = strings.NewReplacer(`\`, `\\`, `%`, `\%`, `_`, `\_`)

// containing returns the LIKE pattern for text anywhere. Unlike strpos, it lets the planner see how common text is.
func containing(text string) string { return "%" + likeEscapes.Replace(text) + "%" }

func (q *search) clause() string {
	return " WHERE " + strings.Join(append([]string{"true"}, q.conditions...), " AND ") + " "
}

// planned runs a query with a plan made for its values: which index serves depends on how common they are.
func planned[T any](ctx context.Context, s *Store, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	return plannedAfter(ctx, s, &pgx.Batch{}, scan, sql, args...)
}

// scanning is planned for a query that may do best to read a whole table, as one for a part of a text does.
func scanning[T any](ctx context.Context, s *Store, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	var batch pgx.Batch
	batch.Queue(`SELECT set_config('enable_seqscan', 'on', true)`)
	return plannedAfter(ctx, s, &batch, scan, sql, args...)
}

// plannedAfter sends the query in one transaction with what batch holds.
func plannedAfter[T any](ctx context.Context, s *Store, batch *pgx.Batch, scan pgx.RowToFunc[T], sql string, args ...any) (found []T, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	batch.Queue(`SELECT set_config('plan_cache_mode', 'force_custom_plan', true), set_config('enable_bitmapscan', 'on', true)`)
	collectLater(batch, &found, scan, sql, args...)
	err = s.staff.SendBatch(ctx, batch).Close()
	return found, classify(err)
}

// querier is a pool, or a transaction.
type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

func all[T any](ctx context.Context, db querier, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	rows, err := db.Query(ctx, sql, args...)
	if err != nil {
		return nil, classify(err)
	}
	found, err := pgx.CollectRows(rows, scan)
	return found, classify(err)
}

func one[T any](ctx context.Context, db querier, scan pgx.RowToFunc[T], sql string, args ...any) (T, error) {
	return first(all(ctx, db, scan, sql, args...))
}

func exec(ctx context.Context, pool *pgxpool.Pool, sql string, args ...any) error {
	_, err := affected(ctx, pool, sql, args...)
	return err
}

// affected is exec that counts the rows.
func affected(ctx context.Context, pool *pgxpool.Pool, sql string, args ...any) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	tag, err := pool.Exec(ctx, sql, args...)
	return tag.RowsAffected(), classify(err)
}

// collectLater fills into when the batch is sent.
func collectLater[T any](batch *pgx.Batch, into *[]T, scan pgx.RowToFunc[T], sql string, args ...any) {
	batch.Queue(sql, args...).Query(func(rows pgx.Rows) (err error) {
		*into, err = pgx.CollectRows(rows, scan)
		return err
	})
}

func first[T any](found []T, err error) (none T, _ error) {
	if err != nil {
		return none, err
	}
	if len(found) == 0 {
		return none, ErrNotFound
	}
	return found[0], nil
}
