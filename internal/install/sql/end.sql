  EXIT;
  EXCEPTION
    WHEN insufficient_privilege THEN
      RAISE insufficient_privilege USING MESSAGE = SQLERRM, HINT = '{{.Privileged}}';
    WHEN lock_not_available OR deadlock_detected THEN
      IF clock_timestamp() > deadline THEN
        RAISE lock_not_available USING MESSAGE = 'another transaction is using a table (' || SQLERRM || ')',
          HINT = 'Nothing was changed. Run this again, or with a longer lock_timeout in the DSN.';
      END IF;
      PERFORM pg_sleep(0.2);
  END; END LOOP;
  PERFORM set_config('sqlcache.covering', '', true), set_config('lock_timeout', settings[2], true), set_config('search_path', settings[1], true);
END
$sqlcache$;
