-- +goose Up
CREATE TABLE authors (id bigint PRIMARY KEY, name text NOT NULL);
INSERT INTO authors VALUES (1, 'ann'), (2, 'bob');

-- +goose Down
DROP TABLE authors;
