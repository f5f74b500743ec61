-- The imports whose r_max and r_half format 1 stored as physical lengths, which are GADGET-4's.
-- The code is on record if the import came from the traced run's own folder. Otherwise the values tell.
-- No circular speed exceeds v_max, so G m / (2 r_half v_max^2) is just below 1 for a physical r_half,
-- and just below the scale factor for a comoving one. The two cases part at its square root.
WITH imports AS (
    SELECT json_extract_string(inputs, '$.label') AS label,
           arg_max(json_extract_string(inputs, '$.path'), command_id) AS folder
    FROM commands WHERE command = 'import' GROUP BY label
), runs AS (
    SELECT json_extract_string(inputs, '$.run') AS folder,
           arg_max(json_extract_string(inputs, '$.format'), command_id) AS code
    FROM commands WHERE command = 'trace' GROUP BY folder
), evidence AS (
    SELECT e.finder,
           quantile_cont(4.3009e-9 * m_bound / (2 * r_half * v_max * v_max) / sqrt(scale_factor), 0.75) AS ratio
    FROM external_subhaloes AS e JOIN snapshots AS s ON s.snapshot = e.snapshot GROUP BY e.finder
)
SELECT e.finder, e.snapshot, s.scale_factor
FROM external_snapshots AS e
JOIN snapshots AS s ON s.snapshot = e.snapshot
JOIN evidence ON evidence.finder = e.finder
LEFT JOIN imports ON imports.label = e.finder
LEFT JOIN runs ON runs.folder = imports.folder
WHERE e.format = 'subfind'
  AND CASE code WHEN 'GADGET-4 HDF5' THEN true WHEN 'AREPO' THEN false ELSE ratio > 0.94 END
