-- +goose Up
UPDATE authors SET name = upper(name);

-- +goose Down
UPDATE authors SET name = lower(name);
